"""The ratio of a user's own samples: fitting it, judging it, storing it and applying it."""
