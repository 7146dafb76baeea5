"""The stages, one a module, each with a function `run(stage)`. `driver.PLANNED_SECONDS` has their order.

- `machine` finds the card. `check`, `tables` and `tests` hold the back end to the reference.
- `rates`, `throughput` and `momentum` measure the card and `rka`.
- `race`, `targets`, `options`, `models` and `tomography` check and time the other features.
"""
