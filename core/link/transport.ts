/** How the edge reaches a backend. The names are those of both ends. */
import type { DownFrame, UpFrame } from "../protocol/frames.ts";

export const LINK_PATH = "/link";
export const FILES_PATH = "/files";
export const SPLIT_PATH = "/split";
export const LINK_ID_HEADER = "outrider-link-id";
export const LINK_VERSION_HEADER = "outrider-link-version";
/** Under `outrider dev`, tells the HTTP/2 bridge which URL a request is for. */
export const BRIDGE_TARGET_HEADER = "outrider-bridge-target";
export const FRAMES_TYPE = "application/vnd.outrider.frames";

export interface LinkListener {
  /** Frames that arrived together are given together. */
  onFrames(frames: DownFrame[]): void;
  /** Called at most once, never from within `connect` or `send`, and not after `close`. */
  onClose(reason: string): void;
}

export interface Link {
  /** Throws a `FrameError` for a frame that is too large. The link is none the worse for it. */
  send(frame: UpFrame): void;
  close(): void;
}

export type Connect = (url: string, listener: LinkListener) => Link;
