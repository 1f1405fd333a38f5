"""Problems with discrete variables: enumerate, or else relax, round and search locally."""
