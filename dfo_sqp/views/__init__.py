"""Views of a solve that the library itself offers: live progress, and plots."""
