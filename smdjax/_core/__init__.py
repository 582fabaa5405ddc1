"""What every part uses: `Record`, checks, the bridge to the host, and workarounds for JAX."""
