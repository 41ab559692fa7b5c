"""`gec simulate`: what one policy does."""
