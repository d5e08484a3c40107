"""Which channels are coupled and which are dead, with one small rule for each kind of layer."""
