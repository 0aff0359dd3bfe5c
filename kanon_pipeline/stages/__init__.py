"""The stages of a run, one file each: group, encode, assign, emit."""
