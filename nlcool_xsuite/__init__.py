from . import theory
from .elements import *
from .protocols import *
from .schedule import Schedule
