"""Forecasts of the nodes beyond the end of a record, with intervals."""
