export function ensureEngine(): void {}
