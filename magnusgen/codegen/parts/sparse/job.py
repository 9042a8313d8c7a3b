"""Places in the integer arguments of the sparse kernels. `runtime.jit.jobs.ChebyshevJob` says what each holds."""

N_PATHS = 0
N_MATRICES = 1
N_BANDS = 2
MARGIN = 3
REACH = 4
STATE_SIZE = 5
N_PIECES = 6
N_COEFFICIENTS = 7
LEAST_TERMS = 8
FIRST_TERM = 9
TILE_TERMS = 10
LINE_ROWS = 11
LINE_VECTORS = 12
MATRIX_VECTORS = 13
N_DIAGONALS = 14
ROUTINE = 15
