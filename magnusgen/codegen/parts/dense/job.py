"""Places in the integer arguments of the kernels that take time steps. `runtime.jit.jobs.Job` says what each holds.

Places 17 and 18 are unused.
"""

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
OVERFLOWED = 19  # the kernel sets it if a path may not be finite
UNDERFLOWED = 20  # and this if one may be zero
ROUTINE = 21  # the address of machine code for the weights, or 0
N_FACTORS = 22
N_POINTS = 23  # of a sweep, whose matrices follow one another
POINT_ROWS = 24  # of the matrices, and:
POINT_SIZE = 25  # entries of `out`, from one point to the next
IS_STEADY = 26  # whether a path has the same letters on all steps, but for their scales
FACTORS = 27  # and on: for each factor its first term, its last plus one, and whether it is exponentiated
