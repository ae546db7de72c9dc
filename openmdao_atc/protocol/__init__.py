"""What passes between the coordinator and the elements. Plain data, and no OpenMDAO."""
