"""Steps, posture and exercise intensity."""
