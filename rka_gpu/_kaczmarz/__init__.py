"""The paper. Start with `algorithm1`; `rka` is its public form, and `engine` the one that `solve` uses."""
