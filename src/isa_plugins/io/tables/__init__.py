"""Tables: those that declare their layout are read as declared, and that of the rest is guessed."""
