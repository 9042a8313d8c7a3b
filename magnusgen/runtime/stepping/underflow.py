"""A normalised state has one scale, so an entry far below the rest becomes zero. A drift that changes may miss it."""

import numpy as np

from ..base.alerts import alert
from ..base.checks import on_host
from ..schemes.stiffness import SMALL
from .request import Request

N_SAMPLES = 64  # times at which the drift is evaluated, besides its jumps


def warn_of_underflow(request: Request, out: np.ndarray) -> None:
    """Warn if a row has become zero that the drift, at some later time, makes grow faster than all that are left."""
    model, ts = request.model, request.ts
    if not model.normalises or model.is_steady or model.is_pathwise or model.rows > SMALL:
        return
    states = out[..., : request.x0.size].reshape(-1, len(ts), model.rows, request.x0.size // model.rows)
    is_lost = on_host(((states[:, :1] != 0) & (states[:, 1:] == 0)).any(axis=(0, 1, 3)))
    if not is_lost.any() or is_lost.all():
        return
    jumps = model.jumps[(ts[0] < model.jumps) & (model.jumps < ts[-1])]
    t = np.union1d(ts[0] + (np.arange(N_SAMPLES) + 0.5) / N_SAMPLES * (ts[-1] - ts[0]), jumps[:N_SAMPLES])
    rates = model.algebra.dense(model.at(t).letters[0]).diagonal(axis1=-2, axis2=-1).real.reshape(-1, model.rows)
    leads = rates[:, is_lost].max(axis=1) - rates[:, ~is_lost].max(axis=1)
    if ((leads > 0) & np.logical_or.accumulate(leads < 0)).any():
        alert(
            f"entry {int(is_lost.argmax())} of the state fell below the range of {out.dtype} beside the others and "
            "became zero, but the drift later lets it outgrow them, so the result may be wrong; solve it by itself"
        )
