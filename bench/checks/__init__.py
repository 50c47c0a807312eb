"""Long runs that look for faults: failures among random options, and false warnings."""
