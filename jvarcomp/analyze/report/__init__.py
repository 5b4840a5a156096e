"""A fit as a `Result`, and that as text, HTML, JSON and plots."""
