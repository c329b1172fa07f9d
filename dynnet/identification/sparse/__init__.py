"""The route through `identify` whose cost follows the edges. `docs/large.md` describes it."""
