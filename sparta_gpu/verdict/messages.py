"""A sentence for each verdict, saying what to try next."""

from ..jobs.request import Request
from ..problem.matrix_model import MatrixModel
from ..problem.model import Model
from .judge import SUCCESSES, Hint, Status, Verdict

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
        "Not recovered: the measurements are ambiguous, since another signal (mirrored, shifted, "
        "conjugated or the like) gives the same magnitudes, as with plain Fourier data. Add a "
        "random mask, another pattern or a reference wave."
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


_HINTS = {
    (Hint.SQUARED, "amplitude"): ' The data look squared: try measured="intensity".',
    (Hint.SQUARED, "intensity"): " The data look squared twice over: check how they were scaled.",
    (
        Hint.ROOTED,
        "amplitude",
    ): " The response looks compressed: check for saturation or a background.",
    (Hint.ROOTED, "intensity"): ' The data look like amplitudes already: try measured="amplitude".',
}


def explain(request: Request, model: Model, verdict: Verdict) -> str:
    auto = request.method.name == "auto"
    text = _SENTENCES[verdict.status].format(
        residual=verdict.residual,
        k=verdict.nonzeros,
        effort="more restarts" if auto else 'method="auto"',
        unseen=model.unseen,
    )
    if verdict.status in SUCCESSES:
        if verdict.outliers:
            text += f" Readings set aside as outliers: {verdict.outliers}."
        return text + " A larger k would fit more closely." * (verdict.hint == Hint.MORE_NONZEROS)
    text += _HINTS.get((verdict.hint, request.measured), "")
    if isinstance(model, MatrixModel) and not auto and not 0.7 < model.entry_size < 1.4:
        text += (
            f" This method assumes that the entries of A have size 1, not {model.entry_size:.2g};"
            ' method="auto" does not.'
        )
    return text
