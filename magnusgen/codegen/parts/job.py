"""Places in the array of integers that describes one call. `runtime.launch.Job` has the same fields in this order."""

N_PATHS = 0
FIRST_PATH = 1
N_STEPS = 2
FIRST_INTERVAL = 3
KEY = 4  # and 5
IS_GIVEN = 6
N_CHANNELS = 7
N_MODES = 8
N_SAVED = 9
N_KEPT = 10
SOURCE = 11
N_ROWS = 12
N_REGISTERS = 13
N_OUTPUTS = 14
N_LETTERS = 15
N_MATRIX_ROWS = 16
N_SUMS = 17
N_REACH = 18
OVERFLOWED = 19  # the kernel sets it if a path may not be finite
UNDERFLOWED = 20  # and this if one may be zero
ROUTINE = 21  # the address of machine code for the weights, or 0
N_FACTORS = 22
FACTORS = 23  # and on: for each factor its first term, its last plus one, and whether it is exponentiated
