"""The fit of a fibre together with its source, as real recordings need."""
