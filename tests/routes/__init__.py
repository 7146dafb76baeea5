"""Each route that the planner can take, and the choice between them."""
