"""REST, metrics and the dashboard. The routes are the public interface, not these modules."""
