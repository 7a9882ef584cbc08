"""The master problem where it is convex: written down whole, and solved exactly by HiGHS or Clarabel."""
