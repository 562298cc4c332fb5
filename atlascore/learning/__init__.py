"""What an atlas learns from segmenting its own subjects: a correction of the fusion, and the Dice to expect."""
