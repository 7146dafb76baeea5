"""The stages of `solve`. `plan.run` orders them; docs/method.md explains them."""
