"""The one driver, and what methods are made of: starts, message passing and refinement."""
