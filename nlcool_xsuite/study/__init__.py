"""From keys and values to finished work."""
