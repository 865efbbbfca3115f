"""From a problem to an engine: the passes, their cost and error, and the choice of the route."""
