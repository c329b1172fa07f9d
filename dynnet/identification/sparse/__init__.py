"""The route through `identify` whose cost follows the edges. `docs/method.md` describes it."""
