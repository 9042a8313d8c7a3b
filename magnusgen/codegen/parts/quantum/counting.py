"""Half a step of a system whose photons are counted: each lane flows to its own next click, and jumps.

`quantum/counting.py` states the method, and is the twin of this part. Time runs from 0 to 1 over the half step. Its
matrices are the logarithm G, the rate Σ L†L, the losses l, the counted L, and the leaps exp(G), exp(G/2), and so on.
"""

from typing import Any

from ....runtime.jit.lanes import (
    anywhere,
    cast,
    exponent,
    fma,
    get_lane,
    inlined,
    larger,
    local,
    magnitude,
    mantissa,
    part,
    set_lane,
    where,
)
from ..dense.job import FIRST_PATH, KEY
from ..dense.ranges import ROUNDING, smaller
from ..noise.gaussians import philox
from ..sizes import BITS, DOUBLE, LANES, REAL, SINGLE
from .compressed import (
    DENSITY,
    act_on_state,
    expectation,
    make_hermitian,
    normalize_state,
    probability,
    shared_product,
    width_of,
)
from .layout import IS_RECORD, LEVELS, MOST_CLICKS, N_CLICKS, N_COUNTED, N_LEAPS, N_LOSSES, PERIOD
from .stages import LONGEST_SERIES, add_jumps, add_term

COUNTED = False  # whether there are such operators

# Places in `tally`, the vectors of doubles that a path keeps beside its state.
LEVEL = 0  # to which the probability of no click must fall before the next one
NUMBER_SO_FAR = 1  # of its clicks
CHOICE = 2  # the next click's channel if it is given, or else a uniform number that chooses it
DUE = 3  # the time of the next click, if it is given
GROWTH = 4  # times 2 ** TWOS, the likelihood since the last saved time
TWOS = 5
TOTALS = 6  # the log-likelihood, the clicks of each channel, and then Y

CLICK_STREAM = 0xFFFF0000  # the generator's index for clicks, which no channel's Gaussians reach
CLOSE = ROUNDING * (16 if SINGLE else 1024)  # the share by which the probability at a click may miss its level
FAINTEST = 1e-4  # the probability to which a leap may take a filter's state
MOST_TRIALS = 60  # in the search for one click, by which bisection alone has found it


@inlined
def gain(tally: Any, factor: Any) -> None:
    """Multiply the likelihood."""
    grown = tally[GROWTH] * factor
    tally[TWOS] = tally[TWOS] + exponent(grown)
    tally[GROWTH] = mantissa(grown)


@part
def await_click(tally: Any, clicks: Any, bounds: Any, first: int, count: int, job: Any, layout: Any) -> Any:
    """Look up each lane's next click, or draw it from its path and its number. Returns its level."""
    if layout[IS_RECORD]:
        for lane in range(LANES):
            own = bounds + 2 * (first + min(lane, count - 1))
            at = own[0] + int(get_lane(tally + NUMBER_SO_FAR, lane))
            set_lane(tally + CHOICE, lane, clicks[2 * at] if at < own[1] else 0.0)
            set_lane(tally + DUE, lane, clicks[2 * at + 1] if at < own[1] else 1.7e308)
        return cast(DOUBLE, FAINTEST)
    words = local(BITS, 4)
    path = (job[FIRST_PATH] + first) % layout[PERIOD]
    for lane in range(LANES):
        set_lane(words, lane, path)
        set_lane(words + 1, lane, int(get_lane(tally + NUMBER_SO_FAR, lane)))
        path = path + 1 if path + 1 < layout[PERIOD] else 0
    philox(words, words[0], words[1], CLICK_STREAM, job + KEY, 10)
    unit = 1.0 / 4294967296.0
    tally[CHOICE] = cast(DOUBLE, words[2]) * unit
    return fma(cast(DOUBLE, words[1]) + 0.5, unit, cast(DOUBLE, words[0])) * unit


@part
def flow(x: Any, room: Any, time: Any, n_losses: int, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """Evolve x with no click, for a short time of either sign."""
    size = dim * width_of(dim)
    term = x
    for k in range(1, LONGEST_SERIES):
        following = room + k % 2 * size
        shared_product(following, term, starts, columns, values, dim)
        if DENSITY:
            make_hermitian(following, 1.0, dim)
            add_jumps(following, term, room + 2 * size, n_losses, starts + 2 * dim, columns, values, dim)
        term = following
        if not add_term(x, term, cast(REAL, time * (1.0 / k)), size):
            break


@inlined
def leap(x: Any, room: Any, done: Any, goal: Any, level: Any, count: int, starts: Any, columns: Any, values: Any,
         dim: int) -> Any:  # fmt: skip
    """Take each leap that neither passes `goal` nor brings the probability below `level`. Returns the time then."""
    size = dim * width_of(dim)
    length = 1.0
    for k in range(count):
        fits = where(done + length > goal, 0.0, cast(DOUBLE, 1.0))
        if anywhere(fits > 0.0):
            act_on_state(room, x, room + size, starts + k * dim, columns, values, dim)
            is_taken = fits * probability(room, dim) > level
            for e in range(size):
                x[e] = where(is_taken, room[e], x[e])
            done = where(is_taken, done + length, done)
        length *= 0.5
    return done


@inlined
def locate(x: Any, room: Any, time: Any, level: Any, n_losses: int, starts: Any, columns: Any, values: Any,
           dim: int) -> Any:  # fmt: skip
    """Take x back from `time` to when its probability was `level`, if that is not 0, by Newton's method in brackets."""
    low = cast(DOUBLE, 0.0)
    high = time
    for _ in range(MOST_TRIALS):
        gap = where(level > 0.0, cast(DOUBLE, probability(x, dim)) - level, 0.0)
        is_far = magnitude(gap) > level * CLOSE
        if not anywhere(is_far):
            break
        low = where(gap > 0.0, time, low)
        high = where(gap > 0.0, high, time)
        guess = time + gap / cast(DOUBLE, expectation(x, starts + dim, columns, values, dim))
        guess = where(is_far, where((guess - low) * (high - guess) > 0.0, guess, (low + high) * 0.5), time)
        flow(x, room, guess - time, n_losses, starts, columns, values, dim)
        time = guess
    return time


@inlined
def jump(x: Any, room: Any, clicked: Any, tally: Any, norms: Any, starts: Any, columns: Any, values: Any,
         layout: Any) -> Any:  # fmt: skip
    """Apply a counted operator in the lanes that have `clicked`, and return its channel.

    If the click has no probability, the state becomes 0 and the channel is −1.
    """
    dim = layout[LEVELS]
    size = dim * width_of(dim)
    first = 2 + layout[N_LOSSES]
    channel = cast(DOUBLE, -1.0)
    left = tally[CHOICE] * expectation(x, starts + dim, columns, values, dim)
    jumped = room + 2 * size
    for e in range(size):
        jumped[e] = where(clicked > 0.0, 0.0, x[e])
    for j in range(layout[N_COUNTED]):
        act_on_state(room, x, room + size, starts + (first + j) * dim, columns, values, dim)
        weight = cast(DOUBLE, probability(room, dim))
        is_chosen = magnitude(tally[CHOICE] - j) < 0.5 if layout[IS_RECORD] else left > -1e-300
        is_taken = where(is_chosen, clicked * weight, 0.0) > (ROUNDING * norms[first + j]) ** 2
        for e in range(size):
            jumped[e] = where(is_taken, room[e], jumped[e])
        channel = where(is_taken, cast(DOUBLE, j), channel)
        left = left - weight
    for e in range(size):
        x[e] = jumped[e]
    return channel


@part
def note_clicks(tally: Any, channels: Any, times: Any, clicks: Any, first: int, count: int, layout: Any) -> None:
    """Count the clicks of the lanes whose channel is not −1, and list those that were drawn."""
    found = local(DOUBLE, 2)
    found[0] = channels
    found[1] = times
    for lane in range(count if not layout[IS_RECORD] else 0):
        if get_lane(found, lane) >= 0.0:
            if layout[N_CLICKS] < layout[MOST_CLICKS]:
                row = clicks + 4 * layout[N_CLICKS]
                row[0] = first + lane
                row[1] = get_lane(tally + NUMBER_SO_FAR, lane)
                row[2] = get_lane(found, lane)
                row[3] = get_lane(found + 1, lane)
            layout[N_CLICKS] += 1
    tally[NUMBER_SO_FAR] = where(channels < 0.0, tally[NUMBER_SO_FAR], tally[NUMBER_SO_FAR] + 1.0)
    for j in range(layout[N_COUNTED]):
        own = tally + (TOTALS + 1 + j)
        own[0] = where(magnitude(channels - j) < 0.5, own[0] + 1.0, own[0])


@part
def count_clicks(
    x: Any, room: Any, tally: Any, start: float, end: float, norms: Any, starts: Any, columns: Any, values: Any,
    clicks: Any, bounds: Any, first: int, count: int, job: Any, layout: Any,
) -> None:  # fmt: skip
    """Take x from `start` to `end`. In each round a lane goes as far as it can, and clicks at most once."""
    dim = layout[LEVELS]
    n_losses = layout[N_LOSSES]
    leaps = starts + (2 + n_losses + layout[N_COUNTED]) * dim
    done = cast(DOUBLE, 0.0)
    clicked = done
    while anywhere(done - clicked < 1.0):
        goal = cast(DOUBLE, 1.0)
        if layout[IS_RECORD]:
            goal = larger(smaller((tally[DUE] - start) / (end - start), goal), done)
        done = leap(x, room, done, goal, tally[LEVEL], layout[N_LEAPS], leaps, columns, values, dim)
        time = smaller(goal - done, cast(DOUBLE, 1.0 / norms[0]))
        if anywhere(time > 0.0):
            flow(x, room, time, n_losses, starts, columns, values, dim)
        if layout[IS_RECORD]:
            clicked = where(time < goal - done, 0.0, where(tally[DUE] > end, 0.0, cast(DOUBLE, 1.0)))
        else:
            clicked = where(cast(DOUBLE, probability(x, dim)) < tally[LEVEL], cast(DOUBLE, 1.0), 0.0)
            if anywhere(clicked > 0.0):
                clicked = where(expectation(x, starts + dim, columns, values, dim) > 0.0, clicked, 0.0)
                time = locate(x, room, time, clicked * tally[LEVEL], n_losses, starts, columns, values, dim)
        done = where(time < goal - done, done + time, goal)
        if DENSITY:
            make_hermitian(x, 0.5, dim)
        survival = cast(DOUBLE, normalize_state(x, dim))
        gain(tally, survival)
        if not layout[IS_RECORD]:
            tally[LEVEL] = tally[LEVEL] / survival
        done = where(survival > 0.0, done, 1.0)  # a state that is lost goes no further
        clicked = where(survival > 0.0, clicked, 0.0)
        if anywhere(clicked > 0.0):
            channels = jump(x, room, clicked, tally, norms, starts, columns, values, layout)
            gain(
                tally,
                cast(DOUBLE, normalize_state(x, dim)) * where(clicked > 0.0, 1.0 / (end - start), cast(DOUBLE, 1.0)),
            )
            times = smaller(fma(done, end - start, start), cast(DOUBLE, end))
            note_clicks(tally, channels, times, clicks, first, count, layout)
            level = await_click(tally, clicks, bounds, first, count, job, layout)
            tally[LEVEL] = where(clicked > 0.0, level, tally[LEVEL])
