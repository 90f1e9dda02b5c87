"""A sentence for each verdict, saying what to try next."""

import numpy as np

from .methods.verdict import Hint, Status, Verdict
from .operators.matrix_model import MatrixModel
from .operators.model import Model
from .request import Request

_SENTENCES = {
    Status.CONVERGED: "Recovered: the estimate fits the data to {residual:.1e}.",
    Status.NOISE_FLOOR: "Recovered down to the noise: the residual has settled at {residual:.1e}.",
    Status.POOR_FIT: (
        "Not recovered: the best fit leaves a residual of {residual:.2g}, which a wrong answer "
        "could reach. Try more measurements, another k, or {effort}."
    ),
    Status.UNDERFIT: (
        "Not recovered: the residual of {residual:.2g} holds more signal than {k} nonzeros can "
        "fit. Try a larger k, or more measurements."
    ),
    Status.UNDERDETERMINED: (
        "Not recovered: {k} nonzeros could fit almost any data of this size. Try a smaller k, or "
        "more measurements."
    ),
    Status.AMBIGUOUS: (
        "Not recovered: the measurements are ambiguous, since a mirrored, shifted or conjugated "
        "signal gives the same magnitudes, as with plain Fourier data. Add a random mask, another "
        "pattern or a reference wave."
    ),
    Status.UNOBSERVED: (
        "Not recovered: {unseen:.1%} of the signal's entries affect no measurement, and are "
        "returned as zero. Add measurements or masks that cover them."
    ),
    Status.MAX_ITER: "Not converged within max_iter; the residual is {residual:.2g}. Raise it.",
    Status.DIVERGED: 'The iteration diverged. Try a smaller step, or method="auto".',
    Status.STOPPED: "Stopped by the callback, at a residual of {residual:.2g}.",
    Status.INVALID: (
        "The frame holds NaN or infinity, or no usable reading. Mark bad readings False in `valid`."
    ),
}


def explain(request: Request, model: Model, verdict: Verdict) -> np.ndarray:
    """One message for each signal."""
    auto = request.method.name == "auto"
    effort = "more restarts" if auto else 'method="auto"'
    failure = ""
    if isinstance(model, MatrixModel) and not auto and not 0.7 < model.entry_size < 1.4:
        failure = (
            f" This method assumes that the entries of A have size 1, not {model.entry_size:.2g};"
            ' method="auto" does not.'
        )
    hints = {
        Hint.NONE: "",
        Hint.MORE_NONZEROS: " A larger k would fit more closely.",
        Hint.SQUARED: ' The data look squared: try measured="intensity".'
        if request.measured == "amplitude"
        else " The data look squared twice over: check how they were scaled.",
        Hint.ROOTED: ' The data look like amplitudes already: try measured="amplitude".'
        if request.measured == "intensity"
        else " The response looks compressed: check for saturation, gamma or a background.",
    }
    messages = np.empty(len(verdict.status), object)
    shown = verdict.status, verdict.residual, verdict.nonzeros, verdict.hint, verdict.outliers
    rows = zip(*(column.tolist() for column in (*shown, verdict.success)), strict=True)
    for i, (status, residual, k, hint, outliers, success) in enumerate(rows):
        text = _SENTENCES[status].format(residual=residual, k=k, effort=effort, unseen=model.unseen)
        if success and outliers:
            text += f" Readings set aside as outliers: {outliers}."
        messages[i] = text + hints[hint] + ("" if success else failure)
    return messages
