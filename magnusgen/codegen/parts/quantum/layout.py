"""The places in the array `sizes` of the kernel `monitored`. `quantum.lanes.MeasuredLayout` has the same fields."""

LEVELS = 0  # the rows of a matrix
N_LOSSES = 1
N_OBSERVED = 2
N_MATRICES = 3  # of a step
ROW_SIZE = 4  # of `values`
GROUP_SIZE = 5  # of `values`, from one vector of paths to the next; 0 if all share them
SLOT_SIZE = 6  # of `observed`; 0 if all saved times share one row
OBSERVED_GROUP_SIZE = 7
FIRST_SLOT = 8  # that `observed` has a row for
IS_RECORD = 9
IS_REVERSED = 10
BLOCK_SIZE = 11  # of paths that take the stages in one order
PERIOD = 12  # of paths, after which the noise repeats for the next point of a sweep
N_COUNTED = 13
N_LEAPS = 14
MOST_CLICKS = 15  # that `clicks` has room for
N_CLICKS = 16  # the kernel counts those that it draws here, even past the room
