"""The largest problems that are accepted. Larger ones are refused before any work."""

MAX_ORDER = 12  # modes of an array
MAX_RANK = 1000  # components of one mode
MAX_CORE = 10**8  # entries of a core
MAX_SYSTEM = 5000  # unknowns of one dense system: free core entries, or coefficients
MAX_UNREDUCED_LEVELS = 20_000  # levels of a mode whose factor is the identity
MAX_STARTS = 100_000
MAX_CELLS = 5 * 10**8  # cells of an array that is built from a table or a file
