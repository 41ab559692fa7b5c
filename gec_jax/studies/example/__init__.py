"""`gec example`: a generated town to try the product on."""
