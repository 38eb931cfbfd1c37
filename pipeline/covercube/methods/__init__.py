"""The interval methods, one file each. A method is a p-value function; its set follows by inversion."""
