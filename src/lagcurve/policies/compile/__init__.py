"""From a policy as it was written to the treatments that it gives on a panel."""
