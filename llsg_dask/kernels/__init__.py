"""Private: numerical building blocks, arrays in and arrays out."""
