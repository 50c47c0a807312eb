"""What is settled before a model is fitted: settings, folds, time zeros, row order and arms."""
