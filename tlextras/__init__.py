from .constraints import *
from .data.preprocessing import center, scale
from .decomposition import *
from .exceptions import *
__version__ = "0.1.0"
