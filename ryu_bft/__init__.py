"""An SDN control plane that keeps routing correctly while controllers lie or crash."""
