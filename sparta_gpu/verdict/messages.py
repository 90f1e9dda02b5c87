"""A verdict in words, with what to try next."""

from ..problem.matrix_model import MatrixModel
from ..problem.model import Model
from .status import SUCCESSES, Hint, Verdict

_HINTS = {
    (Hint.SQUARED, "amplitude"): ' The data look squared: try measured="intensity".',
    (Hint.SQUARED, "intensity"): " The data look squared twice over: check how they were scaled.",
    (
        Hint.ROOTED,
        "amplitude",
    ): " The response looks compressed: check for saturation or a background.",
    (Hint.ROOTED, "intensity"): ' The data look like amplitudes already: try measured="amplitude".',
}


def explain(verdict: Verdict, model: Model, method: str, measured: str) -> str:
    auto = method == "auto"
    text = verdict.message.format(
        residual=verdict.residual,
        k=verdict.nonzeros,
        effort="more restarts" if auto else 'method="auto"',
        unseen=model.scales.unseen,
    )
    if verdict.status in SUCCESSES:
        if verdict.outliers:
            text += f" Readings set aside as outliers: {verdict.outliers}."
        return text + " A larger k would fit more closely." * (verdict.hint == Hint.MORE_NONZEROS)
    text += _HINTS.get((verdict.hint, measured), "")
    if isinstance(model, MatrixModel) and not auto and not 0.7 < model.entry_size < 1.4:
        text += (
            f" This method assumes that the entries of A have size 1, not {model.entry_size:.2g};"
            ' method="auto" does not.'
        )
    return text
