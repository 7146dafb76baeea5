"""Each route that the planner can take gives the right answer, and the planner chooses well between them."""
