"""One realization in pure JAX: nodes, neighbours, marks, GEC's rule and the hit rate. It imports no other part."""
