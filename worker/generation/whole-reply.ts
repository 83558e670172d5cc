/** The body of an unstreamed response, built within the memory that such responses may take. */
import { concat } from "../../core/protocol/codec.ts";
import type { Outputs, Reply } from "../apis/adapter.ts";
import { getAdapter } from "../apis/registry.ts";
import { encodeJson } from "../util/json-buffer.ts";
import { ReplyReservation } from "./reply-limits.ts";

type Body = Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>;

/** Waits for all the outputs, and renders them in the format of the API that the reply names. */
export async function wholeReply(reply: Reply, outputs: Outputs): Promise<Body> {
  const reservation = new ReplyReservation();
  try {
    const reserve = (bytes: number): void => reservation.grow(bytes);
    const chunks = encodeJson(await getAdapter(reply.route).renderWhole(reply, outputs, reserve));
    return reservation.isSmall
      ? (concat([...chunks]) as Uint8Array<ArrayBuffer>)
      : streamLargeBody(chunks, reservation);
  } catch (error) {
    reservation.release();
    throw error;
  }
}

/** Sends the body without copying it whole. Its memory stays reserved until the client has read it. */
function streamLargeBody(
  chunks: Iterator<Uint8Array>,
  reservation: ReplyReservation,
): ReadableStream<Uint8Array> {
  return new ReadableStream({
    pull(controller) {
      const { done, value } = chunks.next();
      if (done) {
        reservation.release();
        controller.close();
      } else {
        reservation.renew();
        controller.enqueue(value);
      }
    },
    cancel: () => reservation.release(),
  });
}
