"""What the pieces of a run take on one core, in nanoseconds.

Methods, engines and the sizes of tasks are chosen from these numbers and never from a clock, so that a call can be
repeated exactly. `benchmarks/costs.py` measures the entries, and writes them here when asked to. Each entry is one
line, `NAME = number`. A limit on how long something may take is no cost, and stands beside the code that keeps it.
"""

# The noise, for one path and step.
FIRST_GAUSSIANS = 6.0  # a kernel draws the first two Gaussians of one noise
FURTHER_GAUSSIAN = 0.7  # a kernel draws one more
WEIGHT_PRODUCT = 0.08  # one product in the polynomials that turn Gaussians into weights
NUMPY_DRAW = 1e6  # NumPy's generator is called, whatever it draws
NUMPY_FIRST_GAUSSIANS = 450.0  # NumPy draws the first two Gaussians of one noise
NUMPY_FURTHER_GAUSSIAN = 45.0  # NumPy draws one more

# Dense kernels, for one path.
SHORT_FACTOR = 1.0  # the overhead of a factor that is a closed form, or is not exponentiated
SERIES_FACTOR = 5.0  # the overhead of a factor whose exponential is a series
CLOSED_FORM_MULTIPLY_ADD = 0.04  # one real multiplication and addition, with 2 or 3 rows
KERNEL_MULTIPLY_ADD = 0.05  # the same with other sizes

# Sparse engines, for one path.
SPARSE_ENTRY = 15.0  # one entry of the state, for each term of the exponent, in all products of one exponential
LU_ENTRY = 2.0  # one entry of sparse LU factors, in a solve by SciPy
SPLIT_ENTRY = 25.0  # one entry of the state, in a step of a nonlinear SPDE
SPLIT_STEP = 1e5  # Python's work on such a step, however many paths there are

# Evaluating coefficients that change.
KERNEL_COEFFICIENTS = 100.0  # a kernel evaluates the formulas for one path and step
PATH_COEFFICIENTS = 300.0  # NumPy evaluates the coefficients for one path and step
PATH_COEFFICIENT_ENTRY = 30.0  # and adds this for each entry of a dense matrix
FUNCTION_CALL = 5e3  # one call of a user's function of time
DENSE_LETTER = 200.0  # one dense matrix that all paths share is formed for one step
SPARSE_LETTER = 3e5  # the same for a sparse one

# NumPy.
NUMPY_CALL = 1500.0  # one operation on arrays, however short they are
NUMPY_ENTRY = 1.0  # each number in such an operation
NUMPY_PRODUCT = 60.0  # one product of two matrices within a stack, however small they are
NUMPY_MULTIPLY_ADD = 0.06  # each real multiplication and addition in such a product
NUMPY_STEP_RATIO = 3.0  # the arithmetic of a step in NumPy, over that in a kernel

# The schemes "exact" and "forced".
FORCED_MATRICES_RATIO = 30.0  # preparing a step for new matrices, over forming one letter
FORCED_ADDITIONS_RATIO = 5.0  # the same for new additive noises
MASS_STEP_RATIO = 20.0  # a step that solves with a sparse mass matrix, over one that only multiplies
EXACT_FORECAST = 10.0  # times the cube of the rows: what the forecast for a stencil adds to each of 1,000 paths
