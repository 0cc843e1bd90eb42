"""`MeLoDyPipeline`: it checks a request, has the sampler play it, and returns the output."""
