"""Deciding, without the truth, whether an estimate is the answer, and saying why."""
