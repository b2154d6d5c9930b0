"""What can be done with a fit: simulation, resampling, profiles and sampling."""
