"""Several outcomes on one set of weights, and the outcomes whose curves are running sums."""
