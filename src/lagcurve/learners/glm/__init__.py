"""Ridge and logistic regression from Gram matrices summed over shards."""
