"""The stored layout. Nothing outside this folder knows where in an AnnData a result lives."""
