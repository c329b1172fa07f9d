"""Detection of stuck readings: a frozen or saturated sensor, or values held by a historian."""
