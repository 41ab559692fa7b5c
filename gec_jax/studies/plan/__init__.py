"""`gec plan`: which sites get how much storage."""
