"""Algorithm 1 of "the paper": Fonken, Ramaswamy and Van den Hof (Automatica, 2022).

Each step has its own files, and `steps` runs them in order.
"""
