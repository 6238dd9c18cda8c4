"""All the words for findings. The other modules hand over data, and none of them takes a sentence apart."""
