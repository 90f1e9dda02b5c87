"""y ~ detector(|operator(x) + offset|) with x ~ prior, as the algorithms see it."""
