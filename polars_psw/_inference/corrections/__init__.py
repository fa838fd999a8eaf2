"""The small-sample correction of the sandwich, for independent rows and for clusters."""
